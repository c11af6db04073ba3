"""Rows and roles: from a call to one frozen `Design`."""
