//! Tells the event loop which of the gateway's tasks the runtime has woken.

use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Wake, Waker};

use tokio::sync::Notify;

use crate::gateway::Task;

/// A waker is used up by waking, so the list holds a task no more often than the task waits for something.
#[derive(Default)]
pub struct Wakeups {
    woken: Mutex<Vec<Task>>,
    signal: Notify,
}

struct TaskWaker {
    task: Task,
    wakeups: Arc<Wakeups>,
}

impl Wakeups {
    pub fn waker(self: &Arc<Self>, task: Task) -> Waker {
        Arc::new(TaskWaker { task, wakeups: self.clone() }).into()
    }

    /// Makes the event loop take a step.
    pub fn signal(&self) {
        self.signal.notify_one();
    }

    pub async fn signalled(&self) {
        self.signal.notified().await;
    }

    pub fn drain(&self, wake: impl FnMut(Task)) {
        self.woken.lock().unwrap_or_else(PoisonError::into_inner).drain(..).for_each(wake);
    }
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wakeups.woken.lock().unwrap_or_else(PoisonError::into_inner).push(self.task);
        self.wakeups.signal();
    }
}
