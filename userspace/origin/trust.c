#include "origin/trust.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "base/list.h"

struct trust {
	struct list link;
	bool is_system;
	struct stat file;
	struct tls_client *client;
	size_t users;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct list trusts = { &trusts, &trusts };

static bool is_same(const struct trust *a, const struct trust *b)
{
	return a->is_system == b->is_system && a->file.st_dev == b->file.st_dev &&
	       a->file.st_ino == b->file.st_ino && a->file.st_size == b->file.st_size &&
	       a->file.st_ctim.tv_sec == b->file.st_ctim.tv_sec &&
	       a->file.st_ctim.tv_nsec == b->file.st_ctim.tv_nsec;
}

static struct tls_client *share(const struct trust *wanted)
{
	struct tls_client *client = NULL;

	pthread_mutex_lock(&lock);
	list_for_each(link, &trusts) {
		struct trust *trust = CONTAINER_OF(link, struct trust, link);

		if (is_same(trust, wanted)) {
			trust->users++;
			client = trust->client;
			break;
		}
	}
	pthread_mutex_unlock(&lock);
	return client;
}

struct tls_client *origin_trust_take(const char *ca_file, struct error *error)
{
	struct trust wanted = { .is_system = !ca_file, .users = 1 };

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

	struct trust *trust = malloc(sizeof(*trust));

	if (!trust) {
		tls_client_drop(wanted.client);
		error_format(error, "out of memory");
		return NULL;
	}
	*trust = wanted;
	pthread_mutex_lock(&lock);
	list_append(&trusts, &trust->link);
	pthread_mutex_unlock(&lock);
	return wanted.client;
}

void origin_trust_give(struct tls_client *client)
{
	struct trust *unused = NULL;

	pthread_mutex_lock(&lock);
	list_for_each(link, &trusts) {
		struct trust *trust = CONTAINER_OF(link, struct trust, link);

		if (trust->client == client && --trust->users == 0) {
			list_remove(link);
			unused = trust;
		}
	}
	pthread_mutex_unlock(&lock);
	if (unused)
		tls_client_drop(client);
	free(unused);
}
