from tests.workers.real.bench import basin, certificates, drive, journal, no_collection_pauses, reactor_for, serve

__all__ = ["basin", "certificates", "drive", "journal", "no_collection_pauses", "reactor_for", "serve"]
