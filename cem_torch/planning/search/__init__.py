"""How it is answered: memory, the timeline, noise, sampling and scoring."""
