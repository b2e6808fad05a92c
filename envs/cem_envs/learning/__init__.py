"""Control of a Gymnasium environment by a model that is learned from its observations."""
