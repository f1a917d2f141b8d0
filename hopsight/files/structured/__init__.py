"""Formats in which every value comes with its name: JSON, label: value pairs, Parquet and ROS bags."""
