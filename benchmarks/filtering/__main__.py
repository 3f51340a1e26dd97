import sys

from benchmarks.threads import single_threaded

if __name__ == "__main__":
    single_threaded()

    from benchmarks.filtering.cli import main

    sys.exit(main())
