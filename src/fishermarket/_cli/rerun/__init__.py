"""The experiments of Fu, Chi, Guo and Wen (2024), run again."""
