"""From a run's rows to what is stored of them: its results, and its tables as bytes. Nothing here touches a file."""
