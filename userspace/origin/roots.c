#include "origin/roots.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "base/list.h"

struct roots {
	struct list link;
	bool is_system;
	struct stat file;
	struct tls_client *client;
	size_t users;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct list all_roots = { &all_roots, &all_roots };

static bool is_same(const struct roots *a, const struct roots *b)
{
	return a->is_system == b->is_system && a->file.st_dev == b->file.st_dev &&
	       a->file.st_ino == b->file.st_ino && a->file.st_size == b->file.st_size &&
	       a->file.st_ctim.tv_sec == b->file.st_ctim.tv_sec &&
	       a->file.st_ctim.tv_nsec == b->file.st_ctim.tv_nsec;
}

static struct tls_client *share(const struct roots *wanted)
{
	struct tls_client *client = NULL;

	pthread_mutex_lock(&lock);
	list_for_each(link, &all_roots) {
		struct roots *roots = CONTAINER_OF(link, struct roots, link);

		if (is_same(roots, wanted)) {
			roots->users++;
			client = roots->client;
			break;
		}
	}
	pthread_mutex_unlock(&lock);
	return client;
}

struct tls_client *origin_roots_take(const char *ca_file, struct error *error)
{
	struct roots wanted = { .is_system = !ca_file, .users = 1 };

	if (stat(ca_file ?: tls_system_roots_file(), &wanted.file) && ca_file) {
		error_format(error, "cannot read the CA file %s: %s", ca_file, strerror(errno));
		return NULL;
	}
	wanted.client = share(&wanted);
	if (wanted.client)
		return wanted.client;

	/* Outside the lock, which a worker may want in order to give one back. */
	wanted.client =
		tls_client_create(&(struct tls_client_options){ .ca_file = ca_file }, error);
	if (!wanted.client)
		return NULL;

	struct roots *roots = malloc(sizeof(*roots));

	if (!roots) {
		tls_client_drop(wanted.client);
		error_format(error, "out of memory");
		return NULL;
	}
	*roots = wanted;
	pthread_mutex_lock(&lock);
	list_append(&all_roots, &roots->link);
	pthread_mutex_unlock(&lock);
	return wanted.client;
}

void origin_roots_give(struct tls_client *client)
{
	struct roots *unused = NULL;

	pthread_mutex_lock(&lock);
	list_for_each(link, &all_roots) {
		struct roots *roots = CONTAINER_OF(link, struct roots, link);

		if (roots->client == client && --roots->users == 0) {
			list_remove(link);
			unused = roots;
		}
	}
	pthread_mutex_unlock(&lock);
	if (unused)
		tls_client_drop(client);
	free(unused);
}
