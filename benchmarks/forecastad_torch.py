"""ForecastAD's published architecture in PyTorch, written from the method's description: the peer that we time."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class TorchForecaster(nn.Module):
    """Encoder, 4-layer projected LSTM and decoder, for one-channel frames of 256 x 256."""

    def __init__(self, context: int = 30) -> None:
        super().__init__()
        self.context = context
        encoder: list[nn.Module] = []
        for before, after in [(1, 32), (32, 64), (64, 128), (128, 128)]:
            encoder += [
                nn.Conv2d(before, after, 5, stride=2, padding=2, bias=False),
                *_activate(after),
                nn.MaxPool2d(2),
            ]
        head = [nn.Flatten(), nn.Linear(128, 128, bias=False), nn.BatchNorm1d(128, eps=1e-4, affine=False)]
        self.encoder = nn.Sequential(*encoder, *head)
        self.lstm = nn.LSTM(128 + 64, 128, num_layers=4, proj_size=64, batch_first=True)
        decoder: list[nn.Module] = [nn.Unflatten(1, (32, 2, 2)), nn.LeakyReLU()]
        for before, after, factor in [(32, 64, 2), (64, 64, 4), (64, 32, 4)]:
            convolution = nn.Conv2d(before, after, 5, padding=2, bias=False)
            decoder += [convolution, *_activate(after), nn.Upsample(scale_factor=factor)]
        last = nn.Conv2d(32, 1, 5, padding=2, bias=False)
        self.decoder = nn.Sequential(*decoder, last, nn.Upsample(scale_factor=4), nn.Sigmoid())

    def forward(self, frames: Tensor, codes: Tensor, encode_once: bool, batch: int = 10**9) -> Tensor:
        """The error of each span's frames after its first `context`; `batch` frames are encoded at a time."""
        spans, steps = codes.shape[:2]
        windows = torch.arange(steps - self.context)[:, None] + torch.arange(self.context)
        inputs = frames[:, :-1] if encode_once else frames[:, windows]
        embeddings = torch.cat([self.encoder(part) for part in inputs.flatten(0, -4).split(batch)])
        embeddings = embeddings.unflatten(0, inputs.shape[:-3])
        contexts = torch.cat([embeddings[:, windows] if encode_once else embeddings, codes[:, windows]], dim=-1)
        summaries = self.lstm(contexts.flatten(0, 1))[0][:, -1]
        latents = torch.cat([summaries, codes[:, self.context :].flatten(0, 1)], dim=1)
        pairs = zip(latents.split(batch), frames[:, self.context :].flatten(0, 1).split(batch), strict=True)
        errors = [functional.mse_loss(self.decoder(z), target, reduction="none").sum((1, 2, 3)) for z, target in pairs]
        return torch.cat(errors).reshape(spans, -1)


def _activate(channels: int) -> list[nn.Module]:
    return [nn.BatchNorm2d(channels, eps=1e-4, affine=False), nn.LeakyReLU(inplace=True)]
