#include "control/socket.h"

#include <errno.h>
#include <grp.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "net/listener.h"
#include "node/process.h"

bool control_user_socket(char path[PATH_MAX])
{
	const char *directory = getenv("XDG_RUNTIME_DIR");

	return geteuid() != 0 && directory && *directory &&
	       snprintf(path, PATH_MAX, "%s/ringside.sock", directory) < PATH_MAX;
}

static void choose_default_path(char path[PATH_MAX])
{
	char system_path[] = CONTROL_SYSTEM_SOCKET;
	const char *directory = dirname(system_path);

	if (geteuid() == 0)
		mkdir(directory, 0755); /* if this fails, so does binding, which says why */
	if (access(directory, W_OK) == 0 || !control_user_socket(path))
		snprintf(path, PATH_MAX, "%s", CONTROL_SYSTEM_SOCKET);
}

/* -1 leaves either as it is. */
static bool find_owner(const struct config *config, uid_t *user_id, gid_t *group_id,
		       struct error *error)
{
	struct process_user user;

	if (!process_find_user(&user, config->user, error))
		return false;

	const struct group *group = config->control.group ? getgrnam(config->control.group) : NULL;

	if (config->control.group && !group)
		return error_set(error,
				 "there is no group \"%s\"; create it, or correct control.group",
				 config->control.group);
	*user_id = user.name ? user.uid : (uid_t)-1;
	*group_id = group ? group->gr_gid : user.name ? user.gid : (gid_t)-1;
	return true;
}

int control_socket_bind(const struct config *config, char path[PATH_MAX], struct error *error)
{
	uid_t user_id;
	gid_t group_id;

	if (config->control.socket)
		snprintf(path, PATH_MAX, "%s", config->control.socket);
	else
		choose_default_path(path);
	if (!find_owner(config, &user_id, &group_id, error))
		return -1;

	int fd = listener_bind_unix(path, 0660, error);

	if (fd < 0 || lchown(path, user_id, group_id) == 0)
		return fd;
	error_format(error,
		     "cannot give %s to its group: %s; join that group, or correct control.group",
		     path, strerror(errno));
	listener_close(fd);
	listener_unlink(path);
	return -1;
}
