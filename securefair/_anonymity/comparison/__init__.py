"""What a release does to prices."""
