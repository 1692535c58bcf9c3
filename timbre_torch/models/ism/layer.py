"""The interpolating state model as a layer of a network."""

from torch import Tensor, nn

from timbre_torch.arguments import ArrayLike, as_floats, as_tensor, unwrap_numpy_scalars
from timbre_torch.inference.operators import operator
from timbre_torch.models.ism.fitting import FitOptions, centre_batch, search_nodes
from timbre_torch.models.ism.interpolation import interpolate, least_squares, marks_to_weights

__all__ = ["InterpolatingStateLayer"]


@operator("ism_nodes", fake=lambda frames, lengths, *_: lengths.new_empty(frames.shape[:2]))
def _search_nodes(frames: Tensor, lengths: Tensor, count: int, price: float, seed: int) -> Tensor:
    """The search as one operator, or torch.compile would unroll all its passes."""
    return search_nodes(frames, lengths, count, FitOptions(count, node_price=price, seed=seed))


class InterpolatingStateLayer(nn.Module):
    """Replaces each sequence by the output of its own best interpolating state model.

    It has no parameters. Each call fits afresh, as `InterpolatingStateModel.fit` does. With the
    nodes held, the output is a linear projection of the features, and that gives the gradient.

    Args:
        num_states: The most states for a sequence.
        node_price: The summed squared error that a node must save.
        seed: For the search's random starts.

    >>> import torch
    >>> features = torch.tensor([[[0.0], [1.3], [2.0]]], requires_grad=True)
    >>> line = InterpolatingStateLayer(2, node_price=0.1)(features)
    >>> line.detach().flatten()
    tensor([0.1000, 1.1000, 2.1000])
    >>> line[0, 1].backward()
    >>> features.grad.flatten()
    tensor([0.3333, 0.3333, 0.3333])
    """

    @unwrap_numpy_scalars
    def __init__(self, num_states: int, *, node_price: float = 0.0, seed: int = 0) -> None:
        super().__init__()
        FitOptions(num_states, node_price=node_price)  # checks them
        self.num_states, self.node_price, self.seed = num_states, node_price, seed

    def forward(self, features: ArrayLike, lengths: ArrayLike | None = None) -> Tensor:
        """Fit each sequence, and give its model's output.

        Args:
            features: (batch, time, features) or (time, features), in any unit. Padding may hold
                anything.
            lengths: (batch,) frames, on any device. None is all of them.

        Returns:
            A tensor of the features' shape, unit, type and device, with 0 in padding.

        >>> import torch
        >>> InterpolatingStateLayer(1)(torch.tensor([[[1.0], [3], [9]]]), [2])[..., 0].round()
        tensor([[2., 2., 0.]])
        """
        features = as_tensor("features", features)
        if not features.is_floating_point():
            features = as_floats("features", features)
        frames, mean, lengths = centre_batch(features, lengths)
        marks = _search_nodes(frames.detach(), lengths, self.num_states, self.node_price, self.seed)
        weights = marks_to_weights(marks, frames.dtype)
        states, _ = least_squares(frames, weights, self.num_states)
        return interpolate(states + mean, weights).to(features).view_as(features)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"
