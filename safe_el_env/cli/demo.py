"""`safe-el demo`."""

from argparse import Namespace

from safe_el_env.drives.tuning import TICK
from safe_el_env.evaluation.job import Job
from safe_el_env.evaluation.paper import disagreement, record
from safe_el_env.evaluation.store import FORMAT, write_summary
from safe_el_env.laws.choice import BARE
from safe_el_env.laws.settings import RESHAPING
from safe_el_env.viz import figures
from safe_el_env.viz.tables import aligned
from safe_el_env.viz.video import write_video


def run(arguments: Namespace) -> None:
    scene = "SafeEL/SixDofPaper-v0" if arguments.experiment else "SafeEL/TwoLinkPaper-v0"
    out, options = arguments.out, {"inner_loop": arguments.inner_loop}
    out.mkdir(parents=True, exist_ok=True)
    filtered = [record(scene, law, **options) for law in RESHAPING]
    options["max_episode_steps"] = len(filtered[0].infos) + 20  # a bare arm that is stuck would run on and on
    traces = [record(scene, BARE, **options), *filtered]
    runs, difference = [trace.summary() for trace in traces], disagreement(*filtered)
    table = [["law", "collided", "arrived", "seconds", "peak |qd|", "least gap"]]
    for each in runs:
        flags = ["yes" if flag else "no" for flag in (each["collided"], each["success_rate"])]
        gap = "-" if each["least_gap"] is None else f"{each['least_gap']:.5f}"
        table.append([each["law"], *flags, f"{each['ticks'] * TICK:.1f}", f"{each['peak_speed']:.4f}", gap])
    print(f"{scene}, speed limit {traces[0].setup.parameters.max_speed} rad/s\n\n{aligned(table)}\n")
    print(f"The two filters' v* differ by at most {difference:.1e} rad/s.", flush=True)

    write_summary(out, {"format": FORMAT, "runs": runs, "scene": scene, "velocity_difference": difference})
    figures.save(figures.velocity_figure(filtered), out / "velocity.png")
    figures.save(figures.workspace_figure(traces), out / "workspace.png")
    figures.save(figures.joint_space_figure(traces), out / "joint_space.png")
    job, env = Job.prepare(scene, "waypoint", options)
    env.close()
    write_video(job, (BARE, "nearby"), 0, out / "animation.gif", every=8, speed=4.0)
    print(f"Wrote velocity.png, workspace.png, joint_space.png, animation.gif and summary.json to {out}")
