/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the module's C files share. */
#ifndef MCX_INTERNAL_H
#define MCX_INTERNAL_H

#include "core/kemi.h"
#include "core/rpc.h"
#include "core/sr_module.h"

#include "mcx.h"

/* mcx_script.c */
extern cmd_export_t mcx_commands[];
extern sr_kemi_t mcx_kemi_functions[];
/* Whether the proxy has subscribers of its own, and its script may call mcx_handle(). */
int mcx_may_trust_subscribers(void);

/* mcx_services.c. An RPC command in progress, and the record that it is writing. */
typedef struct {
	rpc_t *rpc;
	void *context;
	void *record;
	/* If there is one, the call is in shared memory. */
	rpc_delayed_ctx_t *delayed;
} mcx_rpc_call_t;
extern const mcx_kamailio_t mcx_services;
int mcx_load_services(void);

/* mcx_sockets.c. Each function gives a SIP URI, in the room that it is lent, or a null one. */
typedef struct {
	char text[512];
} mcx_uri_t;
str mcx_public_uri(mcx_uri_t *room, struct socket_info *socket);
str mcx_default_contact(mcx_uri_t *room);
str mcx_scripts_hop(mcx_uri_t *room);

/* mcx_stateless.c. The module's response function keeps the core from forwarding a response that is for us. */
int mcx_watch_responses(void);
int mcx_keep_response(sip_msg_t *msg);

/* For mcx_kamailio_t, which describes them. */
int mcx_is_own_socket(str hop);
int mcx_may_skip_tm(void);
str mcx_select_connection(str hop);
void mcx_write(str requests);
mcx_connection_t mcx_find_connection(str hop);
int mcx_is_connected(int id);
void mcx_give_up(int id, unsigned int milliseconds);
void mcx_cork(str hop);
void mcx_uncork(void);

#endif
