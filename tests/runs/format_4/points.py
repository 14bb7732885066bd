"""A user's Dataset that lists its labels."""

from torch import tensor
from torch.utils.data import Dataset


class Points(Dataset):
    def __init__(self, size, start=0):
        self.points = [(n * 37 % 101 / 50 - 1, n * 53 % 89 / 44 - 1) for n in range(start, size)]
        self.targets = [int(x + y * y > 0.3) for x, y in self.points]

    def __len__(self):
        return len(self.points)

    def __getitem__(self, index):
        return tensor(self.points[index]), self.targets[index]
