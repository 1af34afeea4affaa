"""Networks as a user would write them."""

import torch
from torch import nn


class Waves(nn.Module):
    """With what trips a careless copy: a frozen weight, dropout, and draws that no `state_dict` holds."""

    def __init__(self, width=8):
        super().__init__()
        self.frequencies = nn.Parameter(2 * torch.randn(2, width), requires_grad=False)
        self.register_buffer("phases", 6 * torch.rand(width), persistent=False)
        self.gains = 1 + torch.rand(width) / 10
        self.layers = nn.Sequential(nn.Dropout(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1))

    def forward(self, z):
        return self.layers(self.gains * torch.sin(z @ self.frequencies + self.phases))


class Branching(nn.Linear):
    def forward(self, z):
        return super().forward(z if z.sum() > 0 else -z)


class Gentle(nn.Module):
    """A penalty on slopes above 2, which takes its own derivative."""

    def __init__(self, weight=10.0):
        super().__init__()
        self.weight = weight

    def forward(self, model, points):
        points = points.detach().requires_grad_()
        slope = torch.autograd.grad(model(points).sum(), points, create_graph=True)[0][:, 0]
        return self.weight * (slope.abs() - 2).relu()


class Summed(nn.Module):
    """No penalty: it gives one value in all."""

    def forward(self, model, points):
        return model(points).sum()
