"""Locations as bytes by key: local and remote, with retries and without leaking secrets."""
