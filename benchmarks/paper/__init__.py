"""The experiments of Xiong's "The Reconstruction Approach", through the public interface.

Each experiment is a module with `run(quick)`, which returns plain numbers, and `report(results,
out)`, which draws its figures in the folder `out` and returns Markdown.
"""
