"""The in-process engine. Spark executors that read files themselves use it too."""
