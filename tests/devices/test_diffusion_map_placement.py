import copy

import numpy as np
from films import noisy, spots
from torch.testing import assert_close

from torchsec import DiffusionMap

from helpers import tensor


def test_a_diffusion_map_is_fitted_from_and_used_on_the_device(device):
    rows = tensor(noisy(spots(np.sin(np.arange(200))))).float()
    rows[0, 40] = np.nan
    step = DiffusionMap(1).fit([rows.to(device)])
    on_cpu = copy.deepcopy(step).cpu()
    found = step.inverse(step(rows.to(device)))
    assert found.device.type == device.type
    assert_close(found.cpu(), on_cpu.inverse(on_cpu(rows)), atol=1e-3, rtol=0)
