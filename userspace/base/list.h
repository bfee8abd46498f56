/* A circular intrusive list. A link that is in no list points at itself. */
#pragma once

#include "base/macros.h"

struct list {
	struct list *next, *previous;
};

/* Visits each link; the body may remove the current one. */
#define list_for_each(link, head)                                                         \
	for (struct list *link = (head)->next, *link##_next = link->next; link != (head); \
	     link = link##_next, link##_next = link->next)

static inline void list_init(struct list *list)
{
	list->next = list->previous = list;
}

/* For a head: it has no members. For a link: it is in no list. */
static inline bool list_is_empty(const struct list *list)
{
	return list->next == list;
}

static inline void list_append(struct list *head, struct list *link)
{
	link->previous = head->previous;
	link->next = head;
	head->previous->next = link;
	head->previous = link;
}

/* Harmless on a link that is in no list. */
static inline void list_remove(struct list *link)
{
	link->previous->next = link->next;
	link->next->previous = link->previous;
	list_init(link);
}

/* Appends all members of `source`, which ends up empty. */
static inline void list_move_all(struct list *head, struct list *source)
{
	if (list_is_empty(source))
		return;
	source->next->previous = head->previous;
	head->previous->next = source->next;
	source->previous->next = head;
	head->previous = source->previous;
	list_init(source);
}

/* Removes and returns the first link, or NULL. */
static inline struct list *list_pop(struct list *head)
{
	struct list *first = head->next;

	if (first == head)
		return NULL;
	head->next = first->next;
	head->next->previous = head;
	list_init(first);
	return first;
}
