#include "upgrade/inheritance.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/list.h"

struct item {
	struct list link;
	int fd; /* -1 once it has been taken */
	char name[];
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; /* over the next four */
static struct list received = { &received, &received }, offered = { &offered, &offered };
static bool lacks_an_offer;
static json_t *passed;

/* The main thread's. */
static int former_channel = -1;
static json_t *facts;

static atomic_bool is_pending;

static struct item *item_of(struct list *link)
{
	return CONTAINER_OF(link, struct item, link);
}

static bool add(struct list *items, const char *name, int fd)
{
	struct item *item = malloc(sizeof(*item) + strlen(name) + 1);

	if (!item)
		return false;
	item->fd = fd;
	memcpy(item->name, name, strlen(name) + 1);
	pthread_mutex_lock(&lock);
	list_append(items, &item->link);
	pthread_mutex_unlock(&lock);
	return true;
}

int inheritance_take(const char *name)
{
	int fd = -1;

	pthread_mutex_lock(&lock);
	list_for_each(link, &received) {
		if (fd < 0 && strcmp(item_of(link)->name, name) == 0) {
			fd = item_of(link)->fd;
			item_of(link)->fd = -1;
		}
	}
	pthread_mutex_unlock(&lock);
	return fd;
}

bool inheritance_claim(const char *name)
{
	return add(&received, name, -1);
}

size_t inheritance_count(const char *name)
{
	size_t count = 0;

	pthread_mutex_lock(&lock);
	list_for_each(link, &received)
		count += item_of(link)->fd >= 0 && strcmp(item_of(link)->name, name) == 0;
	pthread_mutex_unlock(&lock);
	return count;
}

bool inheritance_has_any(const char *prefix)
{
	bool found = false;

	pthread_mutex_lock(&lock);
	list_for_each(link, &received)
		found |= strncmp(item_of(link)->name, prefix, strlen(prefix)) == 0;
	pthread_mutex_unlock(&lock);
	return found;
}

void inheritance_offer(const char *name, int fd)
{
	bool added = add(&offered, name, fd);

	pthread_mutex_lock(&lock);
	lacks_an_offer |= !added;
	pthread_mutex_unlock(&lock);
}

void inheritance_withdraw(int fd)
{
	pthread_mutex_lock(&lock);
	list_for_each(link, &offered) {
		if (item_of(link)->fd == fd) {
			list_remove(link);
			free(item_of(link));
		}
	}
	pthread_mutex_unlock(&lock);
}

bool inheritance_is_pending(void)
{
	return is_pending;
}

bool inheritance_is_shared(const char *name)
{
	pthread_mutex_lock(&lock);

	bool shared = json_object_get(passed, name);

	list_for_each(link, &received)
		shared |= strcmp(item_of(link)->name, name) == 0;
	pthread_mutex_unlock(&lock);
	return shared;
}

bool inheritance_has_passed(void)
{
	pthread_mutex_lock(&lock);

	bool has_passed = passed;

	pthread_mutex_unlock(&lock);
	return has_passed;
}

const json_t *inheritance_fact(const char *name)
{
	return json_object_get(facts, name);
}

static bool keep(struct message *message, struct error *error)
{
	const char *name = message_text(message, "name");

	if (!message->body)
		return error_set(error, "out of memory");
	if (message_is(message, "fact"))
		return json_object_set(facts, name, json_object_get(message->body, "value")) == 0 ||
		       error_set(error, "out of memory");
	if (!message_is(message, "descriptor"))
		return true;
	if (message->fd < 0)
		return error_set(error, "no descriptor is left for %s; raise the limit", name);
	if (!add(&received, name, message->fd))
		return error_set(error, "out of memory");
	message_take_descriptor(message);
	return true;
}

/* The former process has the deadline, and ends this one at it. */
static bool converse(json_t *question, struct error *error)
{
	struct message message;
	bool done = false;

	(void)channel_send(former_channel, question, -1);
	while (!done) {
		if (channel_receive(former_channel, &message, CHANNEL_FOREVER) != CHANNEL_MESSAGE)
			return error_set(error, "the running node has given up the upgrade");
		done = message_is(&message, "done");

		bool kept = keep(&message, error);

		message_release(&message);
		if (!kept)
			return false;
	}
	return true;
}

bool inheritance_ask(const char *hook, struct error *error)
{
	return !is_pending || converse(json_pack("{ss ss}", "type", "ask", "hook", hook), error);
}

bool inheritance_begin(int channel, struct error *error)
{
	if (fcntl(channel, F_SETFD, FD_CLOEXEC) != 0)
		return error_set(error, "--handover is only for `ringside upgrade` to give");
	former_channel = channel;
	is_pending = true;
	facts = json_object();
	return converse(json_pack("{ss si si}", "type", "hello", "version", CHANNEL_VERSION, "pid",
				  (int)getpid()),
			error);
}

int inheritance_declare_ready(void)
{
	int channel = former_channel;
	bool sent = true;

	pthread_mutex_lock(&lock);
	list_for_each(link, &received)
		if (item_of(link)->fd < 0)
			sent &= channel_send(
				channel,
				json_pack("{ss ss}", "type", "took", "name", item_of(link)->name),
				-1);
	pthread_mutex_unlock(&lock);
	if (!sent || !channel_say(channel, "ready"))
		return -1;
	former_channel = -1;
	return channel;
}

void inheritance_settle(void)
{
	pthread_mutex_lock(&lock);
	list_for_each(link, &received) {
		if (item_of(link)->fd >= 0)
			close(item_of(link)->fd);
		free(item_of(link));
	}
	list_init(&received);
	pthread_mutex_unlock(&lock);
	json_decref(facts);
	facts = NULL;
	is_pending = false;
}

void inheritance_refuse(const struct error *error)
{
	if (former_channel >= 0)
		(void)channel_send_bytes(former_channel, json_pack("{ss}", "type", "failed"),
					 slice_from_string(error->text));
}

bool inheritance_give(int channel, const char *name, int fd, struct error *error)
{
	return (fd >= 0 &&
		channel_send(channel, json_pack("{ss ss}", "type", "descriptor", "name", name),
			     fd)) ||
	       error_set(error, "cannot hand over %s: %s", name, strerror(errno));
}

bool inheritance_give_fact(int channel, const char *name, json_t *value, struct error *error)
{
	return channel_send(channel,
			    json_pack("{ss ss so}", "type", "fact", "name", name, "value", value),
			    -1) ||
	       error_set(error, "cannot hand over %s: %s", name, strerror(errno));
}

bool inheritance_give_offers(int channel, struct error *error)
{
	pthread_mutex_lock(&lock);

	bool given = !lacks_an_offer ||
		     error_set(error, "memory was short when the node started; restart it");

	list_for_each(link, &offered)
		given = given &&
			inheritance_give(channel, item_of(link)->name, item_of(link)->fd, error);
	pthread_mutex_unlock(&lock);
	return given;
}

void inheritance_pass(json_t *taken)
{
	pthread_mutex_lock(&lock);
	passed = json_incref(taken);
	pthread_mutex_unlock(&lock);
}
