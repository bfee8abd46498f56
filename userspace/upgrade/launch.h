/*
 * Starts the binary that is now at this process's path, with this process's arguments. A launcher
 * stands between the two, so that a node without root can end a new process that still has it, and
 * so that the new one is in the end the child of whoever supervises the node.
 */
#pragma once

#include <sys/types.h>

#include "base/error.h"

/* As it was started, which may be through a symbolic link. */
const char *launch_binary_path(void);

/* Starts a launcher that listens on `line`, which stays the caller's. Its pid, or -1 and errno. */
pid_t launch_start(int line);

/* Does a launcher's work and exits, if this process is one. */
void launch_run_if_asked(char *const *arguments);

/* Has the binary started with `channel` for --handover. */
bool launch_begin(int line, int channel);

/* These wait for the launcher's end. The first leaves the new process running. */
void launch_release(int line);

/* Allows it `grace_ms` to exit. False if it had to be killed; or else `fate` says how it went. */
bool launch_end(int line, int64_t grace_ms, struct error *fate);
