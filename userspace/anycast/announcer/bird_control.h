/* What the announcer asks of BIRD on its control socket. */
#pragma once

#include <jansson.h>

#include "anycast/settings.h"
#include "base/buffer.h"

enum bird_question {
	BIRD_PROTOCOLS,
	BIRD_BFD_SESSIONS,
	BIRD_QUESTION_COUNT,
};

struct bird_watch {
	const struct config_anycast *settings;
	int fds[BIRD_QUESTION_COUNT]; /* -1 unless an answer is awaited */
	struct buffer answers[BIRD_QUESTION_COUNT];
	int64_t asked_ms;
	bool is_asking, has_found_bird;
	json_t *sessions; /* as POST /v1/announcer takes them; NULL until something is known */
};

void bird_watch_init(struct bird_watch *watch, const struct config_anycast *settings);
void bird_watch_release(struct bird_watch *watch);

/* Takes what BIRD has answered, and asks again when that is due. It does not wait. */
void bird_watch_tend(struct bird_watch *watch);

/*
 * BIRD leaves BFD's source ports to the kernel, and RFC 5881 wants them from 49152 up. If a
 * neighbour has BFD, this moves the kernel's range there, and has a running BIRD take new ports,
 * for which it waits a few seconds at most.
 */
void bird_confine_bfd_ports(const struct config_anycast *settings);
