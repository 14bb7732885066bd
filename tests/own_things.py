"""What a user would name by `_target_`."""

import os
import signal

import lightning.pytorch
import torch
from torch import nn
from torch.utils.data import Dataset

from tsa.schedules import Schedule


class Blobs(Dataset):
    def __init__(self, size=60, noise=0.0):
        generator = torch.Generator().manual_seed(0)
        self.x = torch.randn(size, 5, generator=generator)
        self.y = (self.x[:, 0] + torch.randn(size, generator=generator) > 0).long()
        self.noise = noise

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index] + self.noise * torch.randn(5), self.y[index]


def dropout_net(input_shape, num_classes):
    return nn.Sequential(
        nn.Linear(input_shape[0], 8), nn.Tanh(), nn.Dropout(0.3), nn.Linear(8, num_classes)
    )


class AdamModule(lightning.pytorch.LightningModule):
    def __init__(self, activation=None):
        super().__init__()
        self.save_hyperparameters()
        self.layer = nn.Linear(64, 10)

    def forward(self, images):
        return self.layer(images.flatten(1))

    def training_step(self, batch, batch_idx):
        loss = nn.functional.cross_entropy(self(batch[0]), batch[1])
        self.log("loss", loss)
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


class Signalling(Schedule):
    """Grows by 3 every 4 steps. At the step that $SIGNAL names, its process gets that signal."""

    def update(self, step):
        if step.number % 4 == 0:
            self.resize(self.batch_size + 3)
        name, _, at = os.environ.get("SIGNAL", "").partition("@")
        if at == str(step.number):
            os.kill(os.getpid(), getattr(signal, name))


class Signal(lightning.pytorch.Callback):
    """Sends its process a signal at a step."""

    def __init__(self, number, step):
        self.number, self.step = number, step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.step:
            os.kill(os.getpid(), self.number)
