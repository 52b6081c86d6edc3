"""Linear maps that keep their structure. Nothing here knows about optimization."""
