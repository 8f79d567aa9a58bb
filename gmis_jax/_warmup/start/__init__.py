"""A first fit: from the prior, the peaks, an earlier run or an emulator."""
