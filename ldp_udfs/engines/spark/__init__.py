"""The Spark engine. Executors import `tasks` alone, which needs no JVM."""
