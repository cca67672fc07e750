"""One loop, and the step rules that it drives. Nothing here knows of markets or libraries."""
