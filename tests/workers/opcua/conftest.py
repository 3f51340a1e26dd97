from tests.workers.real.bench import basin, certificates, drive, journal, no_collection_pauses, serve

__all__ = ["basin", "certificates", "drive", "journal", "no_collection_pauses", "serve"]
