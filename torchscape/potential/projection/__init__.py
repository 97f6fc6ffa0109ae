"""The lowest phi over hidden variables: a least-action problem whose end is free in their directions."""
