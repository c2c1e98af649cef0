"""DGM and MLP on a CPU, as one C++ kernel for each plan of derivatives.

Operation by operation, a small network's jets spend their time on the way to and from memory. The kernel takes a few
points at a time through all the layers and back instead.
"""

from .kernel import Kernel, find_kernel, has_kernel
