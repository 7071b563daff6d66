import json

import numpy as np
import pytest
from PIL import Image

SHOP = """
import jax.numpy as jnp
from walk import Walk

class Shop(Walk):
    horizon = 1
    sizes: jnp.ndarray = jnp.array([1.0, 2.0])

    def terminal(self, state):
        return False

    def reward(self, state, action, next_state):
        print("traced")
        return self.sizes @ jnp.array([3.0, -1.0])

def price(problem):
    return float(sum(problem.sizes**2))
"""


@pytest.fixture
def shop(project):
    (project / "shop.py").write_text(SHOP)
    return "shop.py:Shop", "--solver", "random", "--set", "particles=16", "--set", "refresh_below=0"


def test_both_commands_print_json_and_draw(advt, shop, tmp_path):
    status, out, _ = advt("sensitivity", *shop, "sizes", "--episodes", 4, "--json", "--plot", tmp_path / "bars.png")
    assert status == 0 and json.loads(out)["mean"]["sizes"] == pytest.approx([3, -1], abs=1e-3)
    options = "--price", "shop.py:price", "--episodes", 2, "--json", "--plot", tmp_path / "path.png"
    status, out, _ = advt("optimize", *shop, "sizes=-2,2", *options)
    assert status == 0 and json.loads(out)["parameters"]["sizes"] == pytest.approx([1.5, -0.5], abs=0.05)
    for name in "bars.png", "path.png":
        with Image.open(tmp_path / name) as image:
            assert np.asarray(image.convert("L")).std() > 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sensitivity", "size"], "did you mean 'sizes'"),
        (["sensitivity", "sizes", "--plot", "nowhere/bars.png"], "no folder"),
        (["sensitivity", "sizes", "--set", "world.noise=1"], "world.NAME"),
        (["optimize", "sizes=2,1"], "empty"),
        (["optimize", "sizes=2"], "(low, high)"),
    ],
)
def test_bad_input_gets_one_line(advt, shop, arguments, message):
    status, _, error = advt(arguments[0], *shop, *arguments[1:])
    assert status == 2 and message in error
