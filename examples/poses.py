"""Averages noisy rigid poses on their own group, through `matrix_log` and `matrix_exp`."""

import torch

from matrl_fn.linalg import matrix_exp, matrix_log


def twists(turns, shifts):
    """The 4x4 generators of the poses with those rotation vectors and velocities."""
    spin = torch.linalg.cross(torch.eye(3).expand(len(turns), 3, 3), turns[:, None])
    return torch.nn.functional.pad(torch.cat([spin, shifts[..., None]], 2), (0, 0, 0, 1))


def mean_pose(poses, steps=5):
    """The pose from which the twists to all the others add up to zero."""
    mean = poses[0]
    for _ in range(steps):
        mean = mean @ matrix_exp(matrix_log(torch.linalg.solve(mean, poses)).mean(0))
    return mean


def main(count=10_000):
    torch.manual_seed(0)
    (pose,) = matrix_exp(twists(torch.tensor([[0.0, 2.0, 2.0]]), torch.tensor([[5.0, -3.0, 1.0]])))
    poses = pose @ matrix_exp(twists(*0.4 * torch.randn(2, count, 3)))
    means = {"through matrix_log": mean_pose(poses), "entry by entry": poses.mean(0)}
    errors = {name: float((mean - pose).norm()) for name, mean in means.items()}
    for name, mean in means.items():
        print(f"{name}: {errors[name]:.3f} from the true pose, determinant {mean.det():.3f}")
    return errors


if __name__ == "__main__":
    main()
