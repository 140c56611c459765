"""Running a program that is written for one lane: arithmetics, loops and back ends."""
