"""The filter as a differentiable PyTorch layer: learn a command whose filtered result is what we want."""

import torch

from safe_el_env import VelocityFilter

safe = VelocityFilter.from_scene("SafeEL/SixDof-v1")


class SafetyLayer(torch.autograd.Function):
    @staticmethod
    def forward(context: torch.autograd.function.FunctionCtx, qs: torch.Tensor, commands: torch.Tensor) -> torch.Tensor:
        context.arrays = qs.detach().numpy(), commands.detach().numpy()
        return torch.from_numpy(safe.batch(*context.arrays).velocity)

    @staticmethod
    def backward(context: torch.autograd.function.FunctionCtx, gradient: torch.Tensor) -> tuple[None, torch.Tensor]:
        return None, torch.einsum("ni,nij->nj", gradient, torch.from_numpy(safe.jacobian(*context.arrays)))


qs = torch.tensor([[0, -0.15, 1.2, 0, 0, 0]], dtype=torch.float64)  # beside the shelf, so the filter acts
wanted = SafetyLayer.apply(qs, torch.tensor([[0.3, 0.9, 0.2, 0, 0, 0]], dtype=torch.float64))
commands = torch.tensor([[-0.2, 0.8, 0, 0.2, 0, 0]], dtype=torch.float64, requires_grad=True)
torch.autograd.gradcheck(SafetyLayer.apply, (qs, commands), atol=1e-4)
optimizer = torch.optim.SGD([commands], lr=0.3)
for step in range(41):
    loss = (SafetyLayer.apply(qs, commands) - wanted).square().sum()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 20 == 0:
        print(f"loss: {loss.item():.6f}")
