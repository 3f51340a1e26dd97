"""Ask a Ray cluster whether this machine may join it: `python probe.py ADDRESS` prints one line of JSON.

It runs as a script in a process of its own, since Ray's client retries for minutes and cannot be interrupted.
"""

import json
import sys

MARK = "dctmpc-probe "  # Ray prints to the same stream


def examine(address: str) -> dict[str, object]:
    import ray
    from ray._common.usage.usage_lib import get_cluster_metadata
    from ray._private import services, utils
    from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    try:
        ensure_token_if_auth_enabled(create_token_if_missing=False)
    except ray.exceptions.AuthenticationError:
        return {"problem": "no token"}
    try:
        client = GcsClient(address=services.canonicalize_bootstrap_address_or_die(address))
        metadata = get_cluster_metadata(client)
        nodes = client.get_all_node_info().values()
    except ray.exceptions.AuthenticationError:
        return {"problem": "refused"}
    except Exception as error:
        return {"problem": "no head", "detail": " ".join(str(error).split())}
    try:
        if metadata:
            utils.check_version_info(metadata, "this machine")
    except RuntimeError:
        theirs = [metadata[f"{part}_version"] for part in ("ray", "python")] if metadata else []
        return {"problem": "version", "theirs": theirs, "ours": utils.compute_version_info()}
    alive = {node.node_id.hex() for node in nodes if node.state == node.ALIVE}
    return {} if alive & set(services.find_node_ids()) else {"problem": "no node"}


if __name__ == "__main__":
    print(f"\n{MARK}{json.dumps(examine(sys.argv[1]))}", flush=True)
