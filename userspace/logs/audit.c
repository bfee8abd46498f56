#include "logs/audit.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"

#define RECENT_COUNT 20

/* Opens `path` unless it is the file already open, which follows both rotation and reloads. */
static bool follow_file(struct audit_log *log, const char *path)
{
	struct stat named, held;

	if (log->fd >= 0 && stat(path, &named) == 0 && fstat(log->fd, &held) == 0 &&
	    named.st_dev == held.st_dev && named.st_ino == held.st_ino)
		return true;

	int fd = opener_append(log->opener, path);

	if (fd < 0)
		return false;
	if (log->fd >= 0)
		close(log->fd);
	log->fd = fd;
	return true;
}

static void write_record(int fd, const json_t *record)
{
	char *line = json_dumps(record, JSON_COMPACT | JSON_ENSURE_ASCII);

	if (!line) {
		log_line("audit: a record was lost for lack of memory");
		return;
	}

	struct iovec parts[] = { { line, strlen(line) }, { "\n", 1 } };

	if (fd < 0 || writev(fd, parts, 2) != (ssize_t)parts[0].iov_len + 1)
		log_line("audit: %s", line);
	free(line);
}

static json_t *describe_attempt(const struct audit_attempt *attempt)
{
	char address[ADDRESS_TEXT_BYTES], moment[sizeof("2000-01-01T00:00:00Z")] = "";
	const struct address *client = attempt->client;
	bool local = client->any.sa_family == AF_UNIX;
	time_t now_s = clock_wall_ms() / 1000;
	struct tm civil;

	if (gmtime_r(&now_s, &civil))
		strftime(moment, sizeof(moment), "%FT%TZ", &civil);
	return json_pack("{ss ss so* ss* ss* si ss*}", "time", moment, "from",
			 local ? "socket" : address_format_host(client, address).data, "uid",
			 local ? json_integer(client->local.uid) : NULL, "token", attempt->token,
			 "action", attempt->action, "status", (int)attempt->status, "error",
			 attempt->fault_code);
}

void audit_log_record(struct audit_log *log, const char *path, const struct audit_attempt *attempt,
		      const json_t *subjects)
{
	if (path && !follow_file(log, path))
		log_throttled("cannot reopen the audit log %s: %s", path, strerror(errno));

	for (size_t i = 0; i < MAX(json_array_size(subjects), 1); i++) {
		json_t *record = describe_attempt(attempt);

		json_object_update(record, json_array_get(subjects, i));
		write_record(path ? log->fd : -1, record);
		if (!attempt->fault_code) {
			json_array_insert(log->recent, 0, record);
			json_array_remove(log->recent, RECENT_COUNT);
		}
		json_decref(record);
	}
}

bool audit_log_open(struct audit_log *log, const char *path, struct opener *opener)
{
	*log = (struct audit_log){ .opener = opener, .fd = -1, .recent = json_array() };
	return !path || follow_file(log, path);
}

void audit_log_close(struct audit_log *log)
{
	if (log->fd >= 0)
		close(log->fd);
	json_decref(log->recent);
}
