#include <errno.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "base/thread.h"
#include "upgrade/part/private.h"

#define CHANNEL_NAME "former process"

struct former {
	int channel;
	bool is_latest;
};

/* The list is changed only by the thread or while that is paused, and then under the lock. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct former formers[UPGRADE_MAX_FORMERS];
static size_t count;

static pthread_t thread;
static int pause_fd = -1; /* while the thread runs */

void formers_add(int channel, bool is_latest)
{
	pthread_mutex_lock(&lock);
	if (count < ARRAY_LENGTH(formers))
		formers[count++] = (struct former){ channel, is_latest };
	else
		close(channel);
	pthread_mutex_unlock(&lock);
}

static void remove_former(size_t index)
{
	pthread_mutex_lock(&lock);
	close(formers[index].channel);
	formers[index] = formers[--count];
	pthread_mutex_unlock(&lock);
}

static void hear(struct node *node, size_t index)
{
	struct message message;
	enum channel_result result = channel_receive(formers[index].channel, &message, 0);

	if (result == CHANNEL_MESSAGE)
		errands_run(node, &message, formers[index].is_latest);
	message_release(&message);
	if (result != CHANNEL_CLOSED)
		return;
	remove_former(index);
	log_line("a process from before an upgrade has finished");
}

static void *run(void *node)
{
	struct pollfd events[1 + UPGRADE_MAX_FORMERS] = { { pause_fd, POLLIN, 0 } };

	while (count && !events[0].revents) {
		for (size_t i = 0; i < count; i++)
			events[1 + i] = (struct pollfd){ formers[i].channel, POLLIN, 0 };
		(void)poll(events, 1 + count, -1);
		for (size_t i = count; i--;)
			if (events[1 + i].revents)
				hear(node, i);
	}
	return NULL;
}

bool formers_listen(struct node *node, struct error *error)
{
	if (pause_fd >= 0 || !formers_count())
		return true;
	pause_fd = eventfd(0, EFD_CLOEXEC);
	if (pause_fd < 0)
		return error_set(error, "cannot make a descriptor: %s", strerror(errno));
	if (thread_start(&thread, "upgrade-formers", run, node, error))
		return true;
	close(pause_fd);
	pause_fd = -1;
	return false;
}

void formers_pause(void)
{
	if (pause_fd < 0)
		return;
	(void)eventfd_write(pause_fd, 1);
	pthread_join(thread, NULL);
	close(pause_fd);
	pause_fd = -1;
}

size_t formers_count(void)
{
	pthread_mutex_lock(&lock);

	size_t found = count;

	pthread_mutex_unlock(&lock);
	return found;
}

/* One that has stopped reading must not hold up the main thread. */
void formers_signal(int number)
{
	pthread_mutex_lock(&lock);
	for (size_t i = 0; i < count; i++)
		if (poll(&(struct pollfd){ formers[i].channel, POLLOUT, 0 }, 1, 0) > 0)
			(void)errands_send_signal(formers[i].channel, number);
	pthread_mutex_unlock(&lock);
}

bool formers_give(int channel, struct error *error)
{
	for (size_t i = 0; i < count; i++)
		if (!inheritance_give(channel, CHANNEL_NAME, formers[i].channel, error))
			return false;
	return true;
}

void formers_inherit(void)
{
	for (int channel; (channel = inheritance_take(CHANNEL_NAME)) >= 0;)
		formers_add(channel, false);
}

void formers_close(void)
{
	while (count)
		remove_former(0);
}
