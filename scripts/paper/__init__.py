"""The published method: its tables reproduced, its speed, and the demo on its shock."""
