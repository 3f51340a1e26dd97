from tests.workers.real.bench import basin, certificates, connect, drive, journal, no_collection_pauses, serve

__all__ = ["basin", "certificates", "connect", "drive", "journal", "no_collection_pauses", "serve"]
