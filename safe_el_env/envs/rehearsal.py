"""What other cores compile while the first environment is made. `shield/head_start.py` says how."""

from safe_el_env.base.jit import putting_off
from safe_el_env.drives.tuning import TICK
from safe_el_env.envs.tasks.wander import Wanderer
from safe_el_env.paper.cascade import inner_loop
from safe_el_env.scene.file import load_scene
from safe_el_env.shield import head_start
from safe_el_env.sim.contacts import Contacts
from safe_el_env.sim.drives import Drives


def rehearse() -> None:
    head_start.rehearse()
    with putting_off() as requests:
        setup = head_start.bare_setup()
        inner_loop(setup, TICK)
        Contacts(load_scene("SafeEL/SixDof-v1"))
        Drives(setup.robot, setup.tuning.motors.rotor_inertia, TICK)
        Wanderer(setup)
    head_start.compile_what_is_free(requests)
