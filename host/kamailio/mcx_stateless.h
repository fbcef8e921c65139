/* SPDX-License-Identifier: GPL-2.0-or-later */
#ifndef MCX_STATELESS_H
#define MCX_STATELESS_H

#include "core/parser/msg_parser.h"

#include "mcx.h"

int mcx_watch_responses(void);
/* The module's response function. It keeps the core from forwarding a response that is for us. */
int mcx_keep_response(sip_msg_t *msg);

int mcx_may_skip_tm(void);
str mcx_select_connection(str hop);
void mcx_write(str requests);

#endif
