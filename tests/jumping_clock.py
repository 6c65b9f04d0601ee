"""A library that sets a program's clock an hour ahead for as long as a file exists."""

import subprocess
from contextlib import contextmanager

from installing import require

SOURCE = """#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    int status = real(clock, time);
    if (clock == CLOCK_REALTIME && access("clock-is-ahead", F_OK) == 0) time->tv_sec += 3600;
    return status;
}
"""


def install(project):
    """Every program that the project starts from now on has the library."""
    library = project.folder / "clock.so"
    command = [require("cc"), "-shared", "-fPIC", "-xc", "-", "-o", library, "-ldl"]
    subprocess.run(command, input=SOURCE, text=True, check=True)
    project.env["LD_PRELOAD"] = str(library)


@contextmanager
def ahead(project):
    switch = project.folder / "clock-is-ahead"
    switch.touch()
    try:
        yield
    finally:
        switch.unlink()
