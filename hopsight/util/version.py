"""The release, and the newest format of run folders, configs and messages that it knows."""

VERSION = "0.2.0"
NEWEST_FORMAT = 3
