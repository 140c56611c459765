"""Small dense linear algebra for one lane.

A library would be called once for each lane, off the device. These take the same path in all
lanes, and a singular or infinite matrix spoils only its own.
"""
