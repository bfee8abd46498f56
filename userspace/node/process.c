#include "node/process.h"

#include <errno.h>
#include <grp.h>
#include <malloc.h>
#include <pwd.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

/* Above the largest chunk, so that fills reuse heap memory instead of faulting in new pages. */
#define MMAP_THRESHOLD_BYTES (4 * MIB)
#define TRIM_THRESHOLD_BYTES (16 * MIB)

void process_prepare(void)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
		limit.rlim_cur = limit.rlim_max;
		setrlimit(RLIMIT_NOFILE, &limit);
	}
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	mallopt(M_MMAP_THRESHOLD, MMAP_THRESHOLD_BYTES);
	mallopt(M_TRIM_THRESHOLD, TRIM_THRESHOLD_BYTES);
}

uint64_t process_descriptor_limit(void)
{
	struct rlimit limit = { 0 };

	getrlimit(RLIMIT_NOFILE, &limit);
	return limit.rlim_cur;
}

unsigned process_allowed_cores(void)
{
	cpu_set_t cores;

	if (sched_getaffinity(0, sizeof(cores), &cores) != 0)
		return (unsigned)MAX(sysconf(_SC_NPROCESSORS_ONLN), 1);
	return (unsigned)CPU_COUNT(&cores);
}

bool process_find_user(struct process_user *user, const char *name, struct error *error)
{
	const struct passwd *entry = name ? getpwnam(name) : NULL;

	*user = (struct process_user){ 0 };
	if (name && !entry)
		return error_set(error, "there is no user '%s'; create it or change the key 'user'",
				 name);
	if (!name || entry->pw_uid == geteuid())
		return true;
	if (geteuid() != 0)
		return error_set(error,
				 "only root can become the user '%s'; start as root or as that "
				 "user, or remove the key 'user'",
				 name);
	*user = (struct process_user){ name, entry->pw_uid, entry->pw_gid };
	return true;
}

bool process_become(const struct process_user *user, struct error *error)
{
	if (!user->name)
		return true;
	if (initgroups(user->name, user->gid) != 0 ||
	    setresgid(user->gid, user->gid, user->gid) != 0 ||
	    setresuid(user->uid, user->uid, user->uid) != 0)
		return error_set(
			error,
			"cannot become the user '%s': %s; grant CAP_SETUID and CAP_SETGID, "
			"or remove the key 'user'",
			user->name, strerror(errno));
	prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
	return true;
}
