"""One extended filter on all sensors, and what is built on it: the smoother, and figures along a track."""
