"""The stored forms of protocols, sketches and reports. `docs/formats.md` specifies them."""
