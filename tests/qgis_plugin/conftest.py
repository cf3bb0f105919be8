collect_ignore = ["use_tools.py"]  # a script for the Python of QGIS
