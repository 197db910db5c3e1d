"""How a call meets autograd, torch.func, torch.compile and DTensor."""
