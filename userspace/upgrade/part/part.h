/* `ringside upgrade`, as whoever runs the node's life sees it. */
#pragma once

/*
 * After node_close(). A process that has handed its node on, and that something other than systemd
 * is waiting for, stands in for the node here until that has exited. Returns the exit status, which
 * is otherwise `own_status`.
 */
int upgrade_outlast(int own_status);
