"""The methods, one to a file. Each is written once, for both engines and for devices."""
