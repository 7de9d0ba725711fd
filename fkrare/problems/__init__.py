"""What is asked: a process and an event. Nothing here knows how to simulate."""
