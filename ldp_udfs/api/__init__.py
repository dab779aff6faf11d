"""The public functions: arguments in, an engine chosen, a result out."""
