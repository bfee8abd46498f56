/*
 * The access log. Each worker puts lines in a queue of its own without a lock, and one thread
 * writes them out in batches. A line that finds its queue full is dropped and counted.
 */
#pragma once

#include "logs/access_line.h"
#include "node/opener.h"

struct access_log;

/* `settings` names a file or a socket. It and `opener`, which may be NULL, must outlive the log. */
struct access_log *access_log_open(const struct config_access_log *settings, unsigned worker_count,
				   struct opener *opener, struct error *error);

/* Once no worker writes. It gives a stalled reader a second to take the rest. NULL is ignored. */
void access_log_close(struct access_log *log);

/* Only from that worker. */
void access_log_write(struct access_log *log, unsigned worker, const struct access_entry *entry);

/* From any thread; it does not wait. If the file cannot be opened, the old one stays in use. */
void access_log_reopen(struct access_log *log);
