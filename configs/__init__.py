"""The example campaigns that `dctmpc init` writes out."""
