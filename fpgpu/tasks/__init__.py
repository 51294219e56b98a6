"""The questions that can be asked of a problem. A new one is a file here, and an entry below."""

from fpgpu import checks
from fpgpu.job.job import Task
from fpgpu.tasks.backward import BackwardTask
from fpgpu.tasks.modes import ModesTask
from fpgpu.tasks.passage import FirstPassageTask
from fpgpu.tasks.relaxation import RelaxationTask
from fpgpu.tasks.steady import SteadyTask
from fpgpu.tasks.transient import TransientTask

TASKS: dict[str, Task] = {
    task.name: task
    for task in (
        TransientTask(),
        SteadyTask(),
        FirstPassageTask(),
        RelaxationTask(),
        ModesTask(),
        BackwardTask(),
    )
}


def task_named(given: object) -> Task:
    """One of the tasks, typed with hyphens or underscores."""
    spellings = {name.replace("_", "-"): task for name, task in TASKS.items()}
    return spellings[checks.choice("task", given, spellings)]
