"""Start or join a Ray cluster."""

from orchestrator.cluster.connection import Cluster, available_cores, open_cluster
from orchestrator.cluster.embedded import ClusterError

__all__ = ["Cluster", "ClusterError", "available_cores", "open_cluster"]
